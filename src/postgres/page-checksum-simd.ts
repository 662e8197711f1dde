import type { Mixer } from './page-checksum';

// The checksum's inner loop as WebAssembly, four lanes to an instruction. It is short enough to spell out here,
// which spares the project a compiler. Names and encodings are those of the WebAssembly specification.

declare const WebAssembly: {
  Module: new (bytes: Uint8Array) => object;
  Instance: new (module: object) => { exports: { mix: Mixer['mix']; memory: { buffer: ArrayBuffer } } };
};

type Code = number[];

/** LEB128 of a number that is not negative, valid whether it is read as signed or not. */
const leb = (value: number): Code => (value < 64 ? [value] : [(value & 127) | 128, ...leb(value >>> 7)]);
const sized = (code: Code): Code => [...leb(code.length), ...code];
const section = (id: number, entries: Code[]): Code => [id, ...sized([entries.length, ...entries.flat()])];
const name = (text: string): Code => sized([...Buffer.from(text)]);

const constant = (value: number): Code => [0x41, ...leb(value)];
const get = (local: number): Code => [0x20, local];
const set = (local: number): Code => [0x21, local];
const tee = (local: number): Code => [0x22, local];
const load = (offset: number): Code => [0xfd, 0x00, 4, ...leb(offset)];
const store = (offset: number): Code => [0xfd, 0x0b, 4, ...leb(offset)];
const [I32, V128, ADD, LESS, END] = [0x7f, 0x7b, 0x6a, 0x49, 0x0b];
const LOOP = [0x03, 0x40];
const REPEAT_IF = [0x0d, 0];
const SPLAT = [0xfd, 0x11];
const XOR = [0xfd, 0x51];
const SHIFT_RIGHT = [0xfd, 0xad, 0x01];
const MULTIPLY = [0xfd, 0xb5, 0x01];

const ROW = 128;

function assemble(prime: number): Uint8Array {
  const [end, row, factor, value, firstLanes] = [0, 1, 2, 3, 4];
  const eachVector = (code: (lanes: number, offset: number) => (Code | number)[]): Code =>
    Array.from({ length: ROW / 16 }, (_, vector) => code(firstLanes + vector, vector * 16)).flat(2);
  const locals = [2, 1, I32, 2 + ROW / 16, V128];
  const body = [
    [constant(prime), SPLAT, set(factor), constant(ROW), set(row)],
    eachVector((lanes, offset) => [constant(0), load(offset), set(lanes)]),
    LOOP,
    eachVector((lanes, offset) => [
      ...[get(lanes), get(row), load(offset), XOR, tee(value)],
      ...[get(factor), MULTIPLY, get(value), constant(17), SHIFT_RIGHT, XOR, set(lanes)],
    ]),
    [get(row), constant(ROW), ADD, tee(row), get(end), LESS, REPEAT_IF, END],
    eachVector((lanes, offset) => [constant(0), get(lanes), store(offset)]),
    END,
  ].flat(2);
  return Uint8Array.from([
    ...[0, ...Buffer.from('asm'), 1, 0, 0, 0],
    // One type, (i32) -> (); one function of that type; one memory of 64 KiB; both exported; the code.
    ...section(1, [[0x60, 1, I32, 0]]),
    ...section(3, [[0]]),
    ...section(5, [[0, 1]]),
    ...section(7, [
      [...name('mix'), 0, 0],
      [...name('memory'), 2, 0],
    ]),
    ...section(10, [sized([...locals, ...body])]),
  ]);
}

/** Null where WebAssembly, its vector instructions or the address space that it reserves cannot be had. */
export function vectorMixer(prime: number): Mixer | null {
  try {
    const { mix, memory } = new WebAssembly.Instance(new WebAssembly.Module(assemble(prime))).exports;
    return { words: new Int32Array(memory.buffer), mix };
  } catch {
    return null;
  }
}
