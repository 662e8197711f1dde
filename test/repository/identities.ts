import { execFile } from 'node:child_process';
import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { bundlePath } from '../../src/system/paths';

export function serviceAccountKey() {
  const { privateKey, publicKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  const private_key = privateKey.export({ type: 'pkcs8', format: 'pem' });
  return { publicKey, file: JSON.stringify({ type: 'service_account', client_email: 'db1@example.com', private_key }) };
}

/** A stand-in on loopback for an identity service. `answer` gives the JSON for a request. The first one meets a `status`. */
export async function startMock(answer, headers = {}, status = 200) {
  const asked = [];
  const server = createServer(async (request, response) => {
    asked.push({ url: request.url, headers: request.headers, body: await text(request) });
    response
      .writeHead(asked.length > 1 ? 200 : status, { 'content-type': 'application/json', ...headers })
      .end(JSON.stringify(answer(request)));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const stop = () => server.close().closeAllConnections();
  return { endpoint: `http://127.0.0.1:${server.address().port}`, asked, stop };
}

/** Loads a driver as the WAL agent does, in a process with no variable but these. Gives all that it prints. */
export async function askInProcess(bundle, repository, env) {
  const script = `require(process.argv[1]).open(JSON.parse(process.argv[2]), 'main').hasMarker()
    .then(console.log, (error) => console.log(error.message, error.hint))`;
  const args = ['-e', script, bundlePath(bundle), JSON.stringify(repository)];
  const { stdout, stderr } = await promisify(execFile)(process.execPath, args, { env, cwd: '/' });
  return (stdout + stderr).trim();
}
