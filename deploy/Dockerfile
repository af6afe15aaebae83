# From the project's root:  docker build -f deploy/Dockerfile -t cocoa-ps:0.2.0 .

FROM python:3.11-slim-bookworm AS base
# Numba keys its cache by CPU, so the kernels are compiled for a class of them, and not for the
# builder's own. On ARM, or on x86 without AVX2, use --build-arg CPU=generic.
ARG CPU=x86-64-v3
ENV PATH=/opt/cocoa/bin:$PATH \
    PIP_PYTHON=/opt/cocoa/bin/python \
    NUMBA_CACHE_DIR=/opt/cocoa/kernels \
    NUMBA_CPU_NAME=$CPU \
    NUMBA_CPU_FEATURES="" \
    OPENBLAS_NUM_THREADS=1
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends tini \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/* \
    && install -d -o 10001 -g 10001 /state

FROM base AS dependencies
# hadolint ignore=DL3008,DL3009
RUN apt-get update \
    && apt-get install -y --no-install-recommends binutils \
    && python -m venv /opt/pip \
    && python -m venv --without-pip /opt/cocoa
WORKDIR /source
COPY deploy/requirements.txt ./
RUN /opt/pip/bin/pip install --no-cache-dir --no-deps --requirement requirements.txt
COPY deploy/trim.sh ./
RUN sh trim.sh /opt/cocoa/lib/python3.11/site-packages

FROM dependencies AS project
COPY pyproject.toml README.md ./
COPY ps ps
COPY server server
COPY worker worker
RUN /opt/pip/bin/pip install --no-cache-dir --no-deps --root /project . \
    && cp -a /project/opt / \
    && /opt/pip/bin/pip check \
    && cocoa compile \
    && mv /opt/cocoa/kernels /project/opt/cocoa

# In two layers, so that a new release of the code leaves the large one as it is.
FROM base
COPY --from=dependencies /opt/cocoa /opt/cocoa
COPY --from=project /project/opt/cocoa /opt/cocoa
USER 10001:10001
EXPOSE 7070 7071 8080
# A container's first process is deaf to a signal that comes before it has a handler, as Python starts.
ENTRYPOINT ["tini", "-s", "--"]
CMD ["cocoa", "--help"]
