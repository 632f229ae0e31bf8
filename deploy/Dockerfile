# From the repository's root:
#   docker build -f deploy/Dockerfile -t tokenloom .
#   docker run -p 127.0.0.1:8080:8080 -v tokenloom-models:/models tokenloom openai-community/gpt2
#   docker build -f deploy/Dockerfile --target router -t tokenloom-router .

FROM python:3.12-slim-bookworm AS router
RUN pip install --no-cache-dir vllm-router==0.1.17
COPY deploy/router.sh /usr/local/bin/router.sh
USER 1000
EXPOSE 30000
ENTRYPOINT ["router.sh", "--host", "0.0.0.0"]

FROM rust:1.95-slim-bookworm AS rust

FROM node:24-bookworm AS build
COPY --from=rust /usr/local/cargo /usr/local/cargo
COPY --from=rust /usr/local/rustup /usr/local/rustup
ENV CARGO_HOME=/usr/local/cargo RUSTUP_HOME=/usr/local/rustup PATH=/usr/local/cargo/bin:$PATH
WORKDIR /app
COPY . .
RUN npm ci --ignore-scripts && npm run build && npm prune --omit=dev --ignore-scripts

FROM node:24-bookworm-slim AS server
WORKDIR /app
COPY --from=build /app/package.json /app/LICENSE-* ./
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/dist dist
RUN install -d -o 1000 -g 1000 /models
ENV HF_HOME=/models
USER 1000
EXPOSE 8080
HEALTHCHECK --start-period=10m CMD ["node", "-e", "fetch('http://127.0.0.1:8080/health').then((r) => process.exit(r.ok ? 0 : 1))"]
# Node is the first process, so that SIGTERM reaches it and it drains.
ENTRYPOINT ["node", "dist/src/cli/main.js", "serve", "--host", "0.0.0.0"]
