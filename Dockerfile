# docker build -t dolfinx-tdbcur .
# docker run --rm -v "$PWD/output:/app/output" dolfinx-tdbcur
#
# Any base will do that has a real-valued DOLFINx 0.9 to 0.11, a C compiler and pip.
ARG BASE_IMAGE=dolfinx/dolfinx:v0.11.0
FROM ${BASE_IMAGE}

COPY pyproject.toml README.md /tmp/source/
COPY dolfinx_tdbcur /tmp/source/dolfinx_tdbcur
RUN python3 -m pip install --no-cache-dir "/tmp/source[plot]" && rm -r /tmp/source

WORKDIR /app
COPY demos demos
RUN mkdir output

ENV MPLBACKEND=Agg
CMD ["python3", "demos/burgers.py"]
