# PostgreSQL and pgtide in one image; docs/guides/try-with-docker.md says why.

FROM node:22-bookworm-slim AS build
WORKDIR /opt/pgtide
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts --no-audit --no-fund
COPY tsconfig.json ./
COPY bin bin
COPY scripts scripts
COPY src src
RUN npm run build && npm prune --omit=dev --ignore-scripts --no-audit --no-fund

FROM postgres:18-bookworm
# Temporal's native library needs the certificates even without TLS.
RUN apt-get update \
  && apt-get install --yes --no-install-recommends ca-certificates zstd \
  && rm -rf /var/lib/apt/lists/*
COPY --from=build /usr/local/bin/node /usr/local/bin/node
COPY --from=build /opt/pgtide/package.json /opt/pgtide/package.json
COPY --from=build /opt/pgtide/node_modules /opt/pgtide/node_modules
COPY --from=build /opt/pgtide/bin /opt/pgtide/bin
COPY --from=build /opt/pgtide/dist /opt/pgtide/dist
COPY deploy/docker/cluster.sh deploy/docker/backup-host.sh /opt/pgtide/
# A new named volume takes its owner and content from these folders.
RUN ln -s /opt/pgtide/bin/pgtide.js /usr/local/bin/pgtide \
  && install -d -o postgres -g postgres -m 700 /backups /etc/pgtide /var/lib/pgtide
COPY --chown=postgres:postgres deploy/docker/pgtide.yaml deploy/docker/backup-host.yaml /etc/pgtide/

ENV PGDATA=/var/lib/postgresql/main \
  PGTIDE_CONFIG=/etc/pgtide/pgtide.yaml \
  BACKUPS=/backups
USER postgres
EXPOSE 5432 8432
STOPSIGNAL SIGTERM
HEALTHCHECK --interval=10s --start-period=1m CMD ["pg_isready", "--quiet"]
ENTRYPOINT ["sh", "/opt/pgtide/cluster.sh"]
