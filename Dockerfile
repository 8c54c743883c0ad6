# Any image of Debian's kind with Python 3.11 or later, and its venv module, will do.
ARG CBDSBL_BASE=python:3.12-slim

FROM $CBDSBL_BASE AS build
COPY . /source
# If the source folder has wheels/*.whl, the build uses only those, and needs no network.
RUN if ls /source/wheels/*.whl >/dev/null 2>&1; then \
        export PIP_NO_INDEX=1 PIP_FIND_LINKS=/source/wheels; \
    fi \
    && python3 -m venv /opt/cbdsbl \
    && /opt/cbdsbl/bin/pip install --no-cache-dir "/source[mqtt]"

FROM $CBDSBL_BASE
# A new volume at /result takes this mode, so it is writable whichever user a service runs as.
RUN useradd --uid 1000 --user-group cbdsbl && mkdir --mode 1777 /result
ENV PATH=/opt/cbdsbl/bin:$PATH OPENBLAS_NUM_THREADS=1 PYTHONUNBUFFERED=1
USER 1000:1000
ENTRYPOINT ["cbdsbl"]
CMD ["--help"]
COPY --from=build /opt/cbdsbl /opt/cbdsbl
