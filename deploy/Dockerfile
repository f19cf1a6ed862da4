# One image for the scheduler, the workers and the job. Build it from the project's root:
#   docker build -f deploy/Dockerfile -t tsar-dask .
FROM python:3.12-slim AS build
COPY . /source
RUN python -m venv /opt/tsar-dask \
    && /opt/tsar-dask/bin/pip install --no-cache-dir "/source[s3,plot,tls,dashboard]" \
    && /opt/tsar-dask/bin/python /source/deploy/warm_up.py

FROM python:3.12-slim
COPY --from=build /opt/tsar-dask /opt/tsar-dask
RUN useradd --uid 10001 --user-group --no-create-home --no-log-init tsar
# Everything that a process writes goes to /tmp, so the rest can be read-only. On another kind of processor than
# the build's, the compiled loops do not apply, and are compiled again.
ENV PATH=/opt/tsar-dask/bin:$PATH \
    HOME=/tmp \
    NUMBA_CACHE_DIR=/tmp/numba \
    PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /tmp
CMD ["tsar-dask", "--help"]
