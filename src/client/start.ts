import { loadCompiled } from '../system/load';

loadCompiled('cli');
