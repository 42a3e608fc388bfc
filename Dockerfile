ARG BASE=node:22-slim

FROM ${BASE} AS build
WORKDIR /app
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts
COPY tsconfig.json ./
COPY scripts scripts
COPY src src
RUN npm run prepare && npm ci --ignore-scripts --omit=dev --omit=optional

FROM ${BASE}
WORKDIR /app
COPY --from=build /app/package.json ./
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/scripts/install-ca.sh /app/scripts/healthcheck.js scripts/
COPY --from=build /app/dist dist
RUN mkdir -p /data /usr/local/bin && ln -s /app/dist/cli.js /usr/local/bin/autoregistry

# The store, and the CA in /data/certs.
ENV AUTOREGISTRY_DATA_DIR=/data
# More threads for file calls, so that a crowd of downloads does not queue for three.
ENV UV_THREADPOOL_SIZE=32
VOLUME /data
EXPOSE 3128
HEALTHCHECK --interval=10s --timeout=5s --start-period=10s CMD ["node", "/app/scripts/healthcheck.js"]
ENTRYPOINT ["node", "/app/dist/cli.js"]
CMD ["serve"]
