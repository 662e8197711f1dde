import { PgtideError } from '../../../errors';
import { requireInside } from '../keys';
import type { StoredObject } from '../storage';
import type { Listing } from './driver';

/** One page of a listing, with whole names. */
export interface Page {
  objects: StoredObject[];
  prefixes: string[];
  /** What asks for the next page. A page may be empty, and still not be the last. */
  next: string | undefined;
}

/** A folder of a bucket or a container, which is only the beginning that its objects' names share. */
export class BucketFolder {
  readonly place: string;
  readonly bucket: string;
  private readonly prefix: string;

  constructor(place: string, folder: string) {
    const [scheme, , bucket = '', ...path] = place.split('/');
    this.bucket = bucket;
    this.prefix = [...path, folder].map((part) => part && `${part}/`).join('');
    this.place = `${scheme}//${bucket}/${this.prefix}`.slice(0, -1);
  }

  nameOf(key: string): string {
    return this.prefix + requireInside(key);
  }

  keyOf(name: string): string {
    return name.slice(this.prefix.length);
  }

  /** Asks for pages until there is no next one. */
  async list(prefix: string, ask: (token: string | undefined) => Promise<Page>): Promise<Listing> {
    const objects: StoredObject[] = [];
    const folders = new Set<string>();
    let token: string | undefined;
    do {
      const page = await ask(token);
      if (page.next && page.next === token)
        throw new PgtideError('unavailable', `The listing of ${this.place}/${prefix} never ends.`, 'Check the store.');
      // Consoles make an empty object to stand for a folder.
      for (const object of page.objects)
        if (!object.key.endsWith('/')) objects.push({ ...object, key: this.keyOf(object.key) });
      for (const name of page.prefixes) folders.add(this.keyOf(name).slice(prefix.length, -1));
      token = page.next;
    } while (token);
    return { objects, folders: [...folders] };
  }
}
