# docs/install.md shows how to build and run this image.
# BASE may be any Debian or Ubuntu for x86-64 whose Python is 3.12 or later.
ARG BASE=debian:trixie-slim
FROM ${BASE}

# DOLFINx compiles each form as it runs, so the compiler stays.
COPY scripts/gmsh-libraries.txt /tmp/
RUN apt-get update \
    && xargs apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv </tmp/gmsh-libraries.txt \
    && rm -rf /var/lib/apt/lists/* /tmp/gmsh-libraries.txt

# Any user may be named with --user, so the caches go where anyone can write.
ENV PATH=/opt/venv/bin:$PATH \
    OMP_NUM_THREADS=1 \
    XDG_CACHE_HOME=/tmp/cache \
    MPLCONFIGDIR=/tmp/matplotlib \
    HYPOTHESIS_STORAGE_DIRECTORY=/tmp/hypothesis \
    PYTEST_ADDOPTS="-o cache_dir=/tmp/pytest-cache"

# The dependencies come before the source, so that a change to it does not fetch them again.
WORKDIR /opt/gsav-fem
COPY setup.cfg pyproject.toml ./
COPY gsav_fem/_version.py gsav_fem/
RUN python3 -m venv /opt/venv \
    && touch README.md gsav_fem/__init__.py \
    && pip install --no-cache-dir --editable ".[dolfinx,meshes,images,alloys,test]"
COPY . .

# The sticky folders let any user's script write its pictures and results, and remove no others.
RUN useradd --create-home gsav \
    && chmod -R a+rX . \
    && python -m compileall -q gsav_fem \
    && install -d -m 1777 . results
USER gsav

CMD ["mpirun", "-n", "2", "python", "demos/spinodal.py"]
