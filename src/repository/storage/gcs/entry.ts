import { bundleOf } from '../network/bundle';
import { GcsDriver } from './driver';

export const { open, listClusters } = bundleOf(GcsDriver);
