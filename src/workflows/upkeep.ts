export { drill } from './drill';
export { expire } from './expire';
export { mirror } from './mirror';
export { verify } from './verify';
