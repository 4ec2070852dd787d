# docker build --build-arg ACCELERATOR=cuda13 --build-arg COMMIT=$(git rev-parse HEAD) -t jaxfill .
# ACCELERATOR is cpu, cuda12, cuda13 or tpu; cuda means cuda12. JAX's wheels bring CUDA and libtpu,
# so one base serves all.
FROM python:3.11-slim-bookworm AS build
ARG ACCELERATOR=cpu
RUN case "$ACCELERATOR" in \
      cpu) echo train,gcs,s3 ;; \
      cuda | cuda12 | cuda13 | tpu) echo "$ACCELERATOR,gcs,s3" ;; \
      *) echo "ACCELERATOR must be cpu, cuda12, cuda13 or tpu, not '$ACCELERATOR'." >&2; exit 2 ;; \
    esac > /extras
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source

# An empty package brings the dependencies, so that a change to the code does not fetch them again.
COPY pyproject.toml constraints.txt ./
RUN sed -e '/^\[tool\./,$d' -e '/^readme/d' -e '/^license-files/d' \
      -e 's/^dynamic = .*/version = "0"/' -i pyproject.toml \
    && python -m venv /opt/venv \
    && /opt/venv/bin/pip install --constraint constraints.txt ".[$(cat /extras)]" \
    && /opt/venv/bin/pip uninstall --yes jaxfill

FROM python:3.11-slim-bookworm AS wheel
COPY . /source
RUN pip wheel --no-cache-dir --no-deps --wheel-dir /wheels /source

FROM python:3.11-slim-bookworm
COPY --from=build /opt/venv /opt/venv
RUN --mount=from=wheel,source=/wheels,target=/wheels \
    /opt/venv/bin/pip install --no-cache-dir --no-deps --no-index /wheels/*.whl
COPY launch/train.sh /opt/jaxfill/launch/train.sh
ARG COMMIT=
# HOME can be written by any user, so that `docker run --user` works.
ENV PATH=/opt/venv/bin:/opt/jaxfill/launch:$PATH \
    HOME=/tmp \
    JAXFILL_COMMIT=$COMMIT \
    JAXFILL_PYTHON=/opt/venv/bin/python \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    PYTHONUNBUFFERED=1
WORKDIR /work
# No shell stands between, so that the SIGTERM of `docker stop` reaches the trainer.
ENTRYPOINT ["jaxfill"]
CMD ["--help"]
