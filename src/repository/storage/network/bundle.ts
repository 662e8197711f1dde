import { mapLimited } from '../../../system/async';
import { StorageDenied } from '../errors';
import type { DriverBundle } from '../open';
import { MARKER } from '../storage';
import type { DriverClass } from './driver';
import { NetworkStorage } from './storage';

export function bundleOf(Driver: DriverClass): DriverBundle {
  const open: DriverBundle['open'] = (repository, cluster) => new NetworkStorage(new Driver(repository, cluster));
  return {
    open,
    async listClusters(repository) {
      const driver = new Driver(repository, '');
      const { folders } = await driver.list('', true);
      const marked = await mapLimited(folders, 4, (name) =>
        // Another user's folder, such as lost+found, cannot be looked into.
        driver.get(`${name}/${MARKER}`).catch((error: unknown) => {
          if (!(error instanceof StorageDenied)) throw error;
        }),
      );
      return folders.filter((_, index) => marked[index]);
    },
  };
}
