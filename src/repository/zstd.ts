import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { messageOf, PgtideError } from '../errors';
import { damaged } from './damaged';
import zlib from 'node:zlib';
import type * as Binding from 'zstd-napi/binding';

const DEFAULT_LEVEL = 3;

export interface CompressOptions {
  level?: number;
  /** The table of earlier matches has 2^hashLog entries. By default the level decides. */
  hashLog?: number;
  /** Have zstd add its own checksum, which `decompress` then checks. */
  checksum?: boolean;
  /** A buffer of `compressBound` bytes that the result may be a view of. */
  into?: Buffer;
}

interface Codec {
  compress: (data: Uint8Array, options: CompressOptions) => Buffer;
  decompress: (frame: Uint8Array, maxLength: number, into?: Buffer) => Buffer;
  /** Stops once `into` is full. */
  decompressStart?: (frame: Uint8Array, into: Buffer) => Buffer;
}

interface NodeZstd {
  zstdCompressSync?: (data: Uint8Array, options: object) => Buffer;
  zstdDecompressSync?: (data: Uint8Array, options: object) => Buffer;
}

// Parameter numbers from zstd.h.
const LEVEL = 100;
const HASH_LOG = 102;
const CHECKSUM = 201;
const RESET_SESSION = 1;

const load = createRequire(__filename);

/** The compiled addon, if there is one. The WAL agent carries a copy beside itself. */
export function zstdAddonPath(): string | null {
  const beside = join(__dirname, 'zstd.node');
  if (existsSync(beside)) return beside;
  try {
    const installed = join(dirname(load.resolve('zstd-napi/binding')), 'build/Release/binding.node');
    return existsSync(installed) ? installed : null;
  } catch {
    return null;
  }
}

export function compressBound(length: number): number {
  return length + Math.ceil(length / 256) + 128;
}

function addonCodec(path: string): Codec {
  const binding = load(path) as typeof Binding;
  const compressor = new binding.CCtx();
  const decompressor = new binding.DCtx();
  return {
    compress(data, { level = DEFAULT_LEVEL, hashLog = 0, checksum = false, into }) {
      const out = into ?? Buffer.allocUnsafeSlow(compressBound(data.length));
      compressor.setParameter(LEVEL, level);
      compressor.setParameter(HASH_LOG, hashLog);
      compressor.setParameter(CHECKSUM, Number(checksum));
      return out.subarray(0, compressor.compress2(out, data));
    },
    decompress(frame, maxLength, into) {
      const stated = binding.getFrameContentSize(frame) ?? maxLength;
      if (stated > maxLength) throw new Error(`it claims ${stated} bytes, and at most ${maxLength} are allowed`);
      const out = (into ?? Buffer.allocUnsafeSlow(stated)).subarray(0, stated);
      return out.subarray(0, decompressor.decompress(out, frame));
    },
    decompressStart(frame, into) {
      decompressor.reset(RESET_SESSION);
      return into.subarray(0, decompressor.decompressStream(into, frame)[1]);
    },
  };
}

function nodeCodec(): Codec {
  const { zstdCompressSync, zstdDecompressSync } = zlib as NodeZstd;
  if (!zstdCompressSync || !zstdDecompressSync) {
    throw new PgtideError(
      'failed',
      `There is no zstd: Node ${process.versions.node} has none built in, and the zstd-napi addon is not compiled.`,
      'Use Node 22.15 or later, or install a C++ compiler and make, and install pgtide again; behind a firewall, add --nodedir.',
    );
  }
  const chunkSize = 1 << 20;
  return {
    compress: (data, { level = DEFAULT_LEVEL, hashLog = 0, checksum = false }) =>
      zstdCompressSync(data, {
        chunkSize,
        pledgedSrcSize: data.length,
        params: { [LEVEL]: level, [HASH_LOG]: hashLog, [CHECKSUM]: Number(checksum) },
      }),
    decompress: (frame, maxLength) => zstdDecompressSync(frame, { chunkSize, maxOutputLength: Math.max(maxLength, 1) }),
  };
}

let loaded: Codec | undefined;

/** Loads the codec now; otherwise the first use does. */
export function loadZstd(): Codec {
  if (!loaded) {
    const addon = zstdAddonPath();
    loaded = addon ? addonCodec(addon) : nodeCodec();
  }
  return loaded;
}

/** One zstd frame. Synchronous. Use the result, not `into`, which only the addon fills. */
export function compress(data: Uint8Array, options: CompressOptions = {}): Buffer {
  return loadZstd().compress(data, options);
}

/**
 * Unpacks one frame of at most `maxLength` bytes, into `into` where the codec can; `what` names it in an error.
 * Node's own zstd may take a cut-off frame for a short one, so callers check the length or a checksum.
 */
export function decompress(frame: Uint8Array, what: string, maxLength: number, into?: Buffer): Buffer {
  const codec = loadZstd();
  try {
    return codec.decompress(frame, maxLength, into);
  } catch (error) {
    throw damaged(what, messageOf(error));
  }
}

/** As `decompress`, but it may stop after `length` bytes. Only for a frame that has been checked as a whole. */
export function decompressStart(frame: Uint8Array, what: string, length: number, into: Buffer): Buffer {
  const codec = loadZstd();
  try {
    return codec.decompressStart?.(frame, into.subarray(0, length)) ?? codec.decompress(frame, into.length, into);
  } catch (error) {
    throw damaged(what, messageOf(error));
  }
}
