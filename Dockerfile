# CUDA's libraries come from PyPI, so the image needs no CUDA base and also runs with no GPU.
# For a driver older than 580, build with --build-arg EXTRAS=cuda12,plot,formats,dask.
FROM python:3.12-slim-bookworm AS build
ARG EXTRAS=cuda13,plot,formats,dask
WORKDIR /src
COPY pyproject.toml README.md ./
COPY kernels kernels
COPY momenti_gpu momenti_gpu
RUN python -m venv /opt/momenti && /opt/momenti/bin/pip install --no-cache-dir ".[${EXTRAS}]"

FROM python:3.12-slim-bookworm
COPY --from=build /opt/momenti /opt/momenti
RUN useradd --create-home --uid 1000 momenti && install -d -o momenti /data && install -d -m 1777 /cache
# Anybody may write the caches, so that they also work with --user. Mount a volume there to keep compiled kernels.
ENV PATH=/opt/momenti/bin:$PATH \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    XDG_CACHE_HOME=/cache \
    CUPY_CACHE_DIR=/cache/cupy \
    MPLCONFIGDIR=/cache/matplotlib
USER 1000
WORKDIR /data
ENTRYPOINT ["momenti"]
CMD ["--help"]
