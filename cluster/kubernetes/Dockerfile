# NOT RUN: this image has not been built. From the top of the repository:
#   docker build -f cluster/kubernetes/Dockerfile -t REGISTRY/dgs .
FROM python:3.11-slim
COPY pyproject.toml README.md LICENSE /source/
COPY dgs /source/dgs
RUN pip install --no-cache-dir /source && useradd --create-home --uid 1000 dgs
USER 1000
WORKDIR /home/dgs
