FROM python:3.11-slim

RUN useradd --create-home --uid 10001 reactorloop \
    && install --directory --owner reactorloop /data

COPY . /src
# pip compiles the bytecode, which the services' user could not write later.
RUN pip install --no-cache-dir --constraint /src/constraints.txt /src && rm -r /src

USER reactorloop
WORKDIR /home/reactorloop
ENV REACTORLOOP_DATA_DIR=/data
EXPOSE 4840 4841 8000
ENTRYPOINT ["reactorloop"]
CMD ["--help"]
