import { bundleOf } from '../network/bundle';
import { AzureDriver } from './driver';

export const { open, listClusters } = bundleOf(AzureDriver);
