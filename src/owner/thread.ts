import { packFrames } from '../backup/files/pack';
import { digestTask } from '../changes/digest';
import { scanTask } from '../history/scan-task';
import { checkPieces } from '../repository/read-backup/unpack';
import { loadZstd } from '../repository/zstd';
import { comparePages, makeFiles, writePieces } from '../restore/files/tasks';
import { returnChunk, saveChunk } from '../restore/rewind/pack';
import { blankTask } from '../restore/scratch/blank-task';
import { serveTasks } from '../system/pool';
import { traceTask } from '../undo/past/trace-task';

loadZstd();
serveTasks([
  scanTask,
  packFrames,
  digestTask,
  makeFiles,
  comparePages,
  writePieces,
  checkPieces,
  blankTask,
  traceTask,
  saveChunk,
  returnChunk,
]);
