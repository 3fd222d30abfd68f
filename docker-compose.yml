# Inside a container a service must listen on every interface, hence --insecure.
# The ports are published on 127.0.0.1 only, so that nothing reaches the network.
# Another rig: RIG=exothermic docker compose up
name: reactorloop

x-service: &service
  build: .
  init: true
  restart: unless-stopped

services:
  plant:
    <<: *service
    command: ["plant", "${RIG:-vdv-isothermal}", "--insecure"]
    environment:
      REACTORLOOP_HOST: 0.0.0.0
      REACTORLOOP_ADVERTISE_HOST: localhost
      REACTORLOOP_PLANT_PORT: "4840"
    ports:
      - 127.0.0.1:4840:4840
    healthcheck:
      test: ["CMD", "python", "-c", "import socket; socket.create_connection(('127.0.0.1', 4840), 2).close()"]
      interval: 10s
      timeout: 5s
      start_period: 20s

  controller:
    <<: *service
    command: ["controller", "${RIG:-vdv-isothermal}", "--insecure"]
    environment:
      REACTORLOOP_HOST: 0.0.0.0
      REACTORLOOP_ADVERTISE_HOST: localhost
      REACTORLOOP_PLANT_URL: opc.tcp://plant:4840
      REACTORLOOP_HTTP_PORT: "8000"
      REACTORLOOP_SCADA_PORT: "4841"
      REACTORLOOP_DATA_DIR: /data/${RIG:-vdv-isothermal}
    ports:
      - 127.0.0.1:8000:8000
      - 127.0.0.1:4841:4841
    volumes:
      - data:/data
    healthcheck:
      test: ["CMD", "python", "-c", "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8000/readyz', timeout=2)"]
      interval: 10s
      timeout: 5s
      start_period: 20s

volumes:
  data:
