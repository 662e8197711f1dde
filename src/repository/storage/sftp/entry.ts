import { bundleOf } from '../network/bundle';
import { SftpDriver } from './driver';

export const { open, listClusters } = bundleOf(SftpDriver);
