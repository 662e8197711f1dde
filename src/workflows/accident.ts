export { rescue } from './rescue';
