// The variables of the servers that pgtide starts. They get none of pgtide's secrets, and nothing that a reboot would lose.
import { readFileSync } from 'node:fs';

type Variables = Record<string, string>;

/** What finds programs, libraries and locales, and two switches that are no secret. */
const ORDINARY =
  /^(PATH|HOME|USER|LOGNAME|TZ|LANG|LANGUAGE|LC_\w+|LOCPATH|(DY)?LD_LIBRARY_PATH|PGTIDE_FETCH_RETRY_SECONDS|AWS_EC2_METADATA_DISABLED)$/;
/** How `systemctl --user` and `pg_ctl` find what they are to start. */
const FOR_SERVICE_COMMANDS = /^(XDG_RUNTIME_DIR|DBUS_SESSION_BUS_ADDRESS|PGDATA|PGPORT)$/;
const FOR_STORAGE =
  /^((AWS|AZURE|GOOGLE|GCE|IDENTITY|MSI|IMDS)_\w+|STORAGE_EMULATOR_HOST|METADATA_SERVER_DETECTION|NODE_EXTRA_CA_CERTS|(HTTPS?|NO)_PROXY|(https?|no)_proxy)$/;

let configured: Variables = {};

function only(pattern: RegExp, variables: NodeJS.ProcessEnv): Variables {
  return Object.fromEntries(Object.entries(variables).filter(([name]) => pattern.test(name))) as Variables;
}

/** Those that say how to reach a store. */
export function storageVariables(variables: NodeJS.ProcessEnv): Variables {
  return only(FOR_STORAGE, variables);
}

/** What a process was started with; nothing where that cannot be read. */
export function environmentOf(pid: number): Variables {
  try {
    const entries = readFileSync(`/proc/${pid}/environ`, 'utf8').split('\0');
    return Object.fromEntries(
      entries.flatMap((entry) => (entry.includes('=') ? [entry.split(/=(.*)/s, 2) as [string, string]] : [])),
    );
  } catch {
    return {};
  }
}

/** The cluster's `environment` key, for the life of a process that serves one cluster. */
export function configureEnvironment(variables: Variables): void {
  configured = variables;
}

/** What any server has after a reboot. In a container, that includes the container's own way to the store. */
export function bareEnvironment(): Variables {
  return { ...storageVariables(environmentOf(1)), ...only(ORDINARY, process.env) };
}

export function serverEnvironment(variables = configured): Variables {
  return { ...bareEnvironment(), ...variables };
}

export function serviceEnvironment(variables: Variables): Variables {
  return { ...only(FOR_SERVICE_COMMANDS, process.env), ...serverEnvironment(variables) };
}
