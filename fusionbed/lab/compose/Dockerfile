# One image for every fusionbed service. The compose file gives each container its command.
ARG PYTHON_IMAGE=python:3.12-slim

FROM ${PYTHON_IMAGE} AS build
COPY . /source
WORKDIR /source
RUN pip wheel --no-cache-dir --no-deps --wheel-dir /dist . \
    && python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' \
    | sort > /requirements.txt

FROM ${PYTHON_IMAGE}
ENV PYTHONUNBUFFERED=1 OPENBLAS_NUM_THREADS=1 HOME=/tmp

# The dependencies have a layer of their own, which a change to the code leaves in the cache.
COPY --from=build /requirements.txt /opt/fusionbed/
RUN pip install --no-cache-dir --requirement /opt/fusionbed/requirements.txt \
    && useradd --uid 10001 --no-create-home --home-dir /tmp fusionbed \
    && install -d -o fusionbed /data
COPY --from=build /dist /opt/fusionbed/
RUN pip install --no-cache-dir --no-deps /opt/fusionbed/*.whl

USER 10001
WORKDIR /data
CMD ["fusionbed", "--help"]
