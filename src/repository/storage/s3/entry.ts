import { bundleOf } from '../network/bundle';
import { S3Driver } from './driver';

export const { open, listClusters } = bundleOf(S3Driver);

/** A WAL agent of release 0.1 calls this, until it is replaced in its turn. */
export const openS3 = open;
