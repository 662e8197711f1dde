import { shellQuote } from '../../text/format';
import { AGENT_FOLDER, EXIT, LAST_FETCHED, PUSH_ERROR, type Spool } from './layout';
import { REINSTALL } from './settings';

/** PostgreSQL runs it in the data directory. Through `sh`, it works on a `noexec` disk too. */
export const PUSH_CALL = `sh ${AGENT_FOLDER}/wal-push %p`;
/** To `sh`, a script that has lost its content is a success. */
export const ARCHIVE_COMMAND = `read line <${AGENT_FOLDER}/wal-push && test -n "$line" && ${PUSH_CALL}`;
/**
 * The script is found from `%p`, since `pg_rewind` runs the command in any folder. A missing or empty script must not
 * pass for the end of the archive, as dash's exit code 2, or a success without a file, would.
 */
export const RESTORE_COMMAND = `p="%p"; sh "\${p%%pg_*/*}${AGENT_FOLDER}/wal-fetch" %f "$p" || exit $(($? == 1 ? 1 : 126)); test -f "$p" || exit 126`;

/** Goes before a member's `archive_command`. Before it rewinds an old leader, Patroni runs that itself, from another folder. */
export const ENTER_DATA_DIRECTORY = 'p="%p"; cd "${p%%pg_*/*}." && ';
/**
 * For a Patroni replica, which streams anyway: a repository that is down must not stop it. One that hangs is left alone
 * for a minute, so that it holds up a promotion only once.
 */
export const REPLICA_RESTORE_COMMAND = [
  `p="%p"; d="\${p%%pg_*/*}${AGENT_FOLDER}"`,
  'test -z "$(find "$d/fetch-hung" -mmin -1 2>/dev/null)" || exit 1',
  'PGTIDE_FETCH_RETRY_SECONDS=0 timeout -s KILL 20 sh "$d/wal-fetch" %f "$p"',
  'case $? in 0) test -f "$p" && exit ;; 137) echo "pgtide: the repository hangs" | tee "$d/fetch-hung" >&2 ;; esac',
  'exit 1',
].join('; ');

/** `restore_command` as PostgreSQL runs it. `path` lies in one of the data directory's own folders. */
export function fetchCommand(name: string, path: string): string {
  return RESTORE_COMMAND.replace(/%([fp%])/g, (_, letter) => (letter === 'f' ? name : letter === 'p' ? path : '%'));
}

export interface ScriptOptions {
  node: string;
  spool: Spool;
  usesNetwork: boolean;
}

const AGENT = `"$node" --no-warnings ${AGENT_FOLDER}/agent.js`;
const CRASHED = `pgtide: the WAL agent did not run to its end ($node exited with $status). ${REINSTALL.replaceAll('"', '\\"')}`;

/** The braces make a script that is cut short a syntax error, and never a success. */
function script({ node, usesNetwork }: ScriptOptions, body: string, first = ''): string {
  return `{ # Written by pgtide, which replaces any change.
umask 077
unset NODE_OPTIONS${usesNetwork ? '' : ' NODE_EXTRA_CA_CERTS'}
export UV_THREADPOOL_SIZE=16
${first}node=${shellQuote(node)}
[ -x "$node" ] || node=node
${body}}
`;
}

export function pushScript(options: ScriptOptions): string {
  const body = `
# A receipt shows that the file, as it is now, was archived ahead.
receipt=${options.spool.receipts}/\${1##*/}
if ! { [ -f "$1" ] && [ -f "$receipt.from" ] && [ -f "$receipt.until" ] &&
  [ ! "$1" -ot "$receipt.from" ] && [ ! "$1" -nt "$receipt.until" ]; }; then
  said=$(${AGENT} push "$1" 2>&1)
  status=$?
  if [ $status != ${EXIT.done} ]; then
    [ $status = ${EXIT.explained} ] || said="${CRASHED}
$said"
    printf '%s\\n' "$said" >&2
    printf '%s\\n' "$said" >${PUSH_ERROR}
    exit 1
  fi
fi
[ -s ${PUSH_ERROR} ] && true >${PUSH_ERROR}
exit 0
`;
  return script(options, body);
}

export function fetchScript(options: ScriptOptions): string {
  const { fetched, histories, primed, prefetcher } = options.spool;
  const enterDataDirectory = `case $2 in /*) ;; *) set -- "$1" "$PWD/$2" ;; esac
[ "$0" = ${AGENT_FOLDER}/wal-fetch ] || CDPATH= cd -P -- "\${0%${AGENT_FOLDER}/wal-fetch}." || exit 126
`;
  const body = `
prefetching() {
  read -r pid <${prefetcher} && kill -0 "$pid" &&
    ! { read -r _ _ state _ <"/proc/$pid/stat" && [ "$state" = Z ]; }
} 2>/dev/null

history=${histories}/$1
[ \${#1} = 16 ] && [ -f "$history" ] && cp -f "$history" "$2" 2>/dev/null && exit 0

file=${fetched}/$1
waits=0
while [ -e "$file.coming" ] && [ ! -f "$file" ] && [ $waits -lt 1000 ] && prefetching && sleep 0.01 2>/dev/null; do
  waits=$((waits + 1))
done

if ! { [ \${#1} = 24 ] && [ -f "$file" ] && mv -f "$file" "$2" 2>/dev/null; }; then
  ${AGENT} fetch "$1" "$2"
  status=$?
  # PostgreSQL takes 1 to 125 for the end of the archive, and 143 for a shutdown.
  case $status in
    ${EXIT.done}) ;;
    ${EXIT.absent}) exit 1 ;;
    ${EXIT.explained}) exit 126 ;;
    *) printf '%s\\n' "${CRASHED}" >&2; exit 126 ;;
  esac
fi

if [ \${#1} = 24 ] && echo "$1" 1<>${LAST_FETCHED} && [ ! -e ${primed} ] && ! prefetching; then
  ${AGENT} prefetch </dev/null >/dev/null 2>&1 &
  echo $! >${prefetcher}
fi 2>/dev/null
exit 0
`;
  return script(options, body, enterDataDirectory);
}
