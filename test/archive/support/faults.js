// Loaded ahead of agent.js. It makes one of the file-system calls on the repository fail, kill the process or crawl.
const fs = require('node:fs/promises');
const { writeFileSync } = require('node:fs');
const { setTimeout: delay } = require('node:timers/promises');

const { root, action, at, only = '', note } = JSON.parse(process.env.FAULT ?? '{}');
let count = 0;

async function strike(name, path, partly) {
  if (!String(path).startsWith(root) || !new RegExp(only).test(`${name} ${path}`)) return;
  if (action === 'slow') return delay(150);
  if (++count !== at) return;
  writeFileSync(note, `${name} ${path}`);
  await partly?.();
  if (action === 'kill') process.kill(process.pid, 'SIGKILL');
  throw Object.assign(new Error(`EIO: i/o error, ${name}`), { code: 'EIO', syscall: name });
}

function watchHandle(handle, path) {
  for (const name of ['writeFile', 'sync', 'read', 'stat']) {
    const real = handle[name].bind(handle);
    handle[name] = async (...args) => {
      await strike(name, path, name === 'writeFile' ? () => real(args[0].slice(0, args[0].length / 2)) : undefined);
      return real(...args);
    };
  }
  return handle;
}

for (const name of root ? ['open', 'stat', 'mkdir', 'link', 'rename', 'rm'] : []) {
  const real = fs[name];
  fs[name] = async (path, ...rest) => {
    await strike(name, path);
    const result = await real(path, ...rest);
    return name === 'open' ? watchHandle(result, path) : result;
  };
}
