# Written by `cbdsbl compose`. `docker compose up` leaves result/report.json.
x-agent: &agent
  image: ${CBDSBL_IMAGE:-cbdsbl}
  pull_policy: never
  user: 1000:1000
  read_only: true
  cap_drop: [ALL]
  restart: on-failure:3
  depends_on:
    setup:
      condition: service_completed_successfully
  environment:
    CBDSBL_COORDINATOR: tcp://coordinator:7000
    CBDSBL_KEYS: /input/bundle.key
    CBDSBL_METRICS: 127.0.0.1:9464
  healthcheck:
    test:
    - CMD
    - bash
    - -c
    - exec 3<>/dev/tcp/127.0.0.1/9464 && printf 'GET /healthz HTTP/1.0\r\n\r\n' >&3 && read -r _ status _ <&3 && tail -n 1 <&3 && ((status == 200))
    interval: 10s
    timeout: 5s
    start_period: 30s
services:
  setup:
    build:
      context: .
      args: [CBDSBL_BASE]
    image: ${CBDSBL_IMAGE:-cbdsbl}
    user: 0:0
    network_mode: none
    command: [provision, /volumes, --result=/result, '--owner=1000:1000']
    volumes:
    - ./result:/result
    - coordinator:/volumes/coordinator
    - bridge-0:/volumes/bridge-0
    - bridge-2:/volumes/bridge-2
    - bridge-1:/volumes/bridge-1
    - bridge-3:/volumes/bridge-3
    - node-0:/volumes/node-0
    - node-1:/volumes/node-1
    - node-2:/volumes/node-2
    - node-3:/volumes/node-3
    - node-4:/volumes/node-4
  coordinator:
    <<: *agent
    command:
    - coordinator
    - --bind=tcp://*:7000
    - --topology=/input/topology.edgelist
    - --truth=/input/truth
    - --out=/result
    volumes: ['coordinator:/input:ro', './result:/result']
  bridge-0:
    <<: *agent
    command: [bridge, --id=0, '--bind=tcp://*:7000', '--advertise=tcp://bridge-0:7000']
    volumes: ['bridge-0:/input:ro']
  bridge-2:
    <<: *agent
    command: [bridge, --id=2, '--bind=tcp://*:7000', '--advertise=tcp://bridge-2:7000']
    volumes: ['bridge-2:/input:ro']
  bridge-1:
    <<: *agent
    command: [bridge, --id=1, '--bind=tcp://*:7000', '--advertise=tcp://bridge-1:7000']
    volumes: ['bridge-1:/input:ro']
  bridge-3:
    <<: *agent
    command: [bridge, --id=3, '--bind=tcp://*:7000', '--advertise=tcp://bridge-3:7000']
    volumes: ['bridge-3:/input:ro']
  node-0:
    <<: *agent
    command: [node, --id=0, --data=/input/data.npz, --out=/result]
    volumes: ['node-0:/input:ro', /result]
  node-1:
    <<: *agent
    command: [node, --id=1, --data=/input/data.npz, --out=/result]
    volumes: ['node-1:/input:ro', /result]
  node-2:
    <<: *agent
    command: [node, --id=2, --data=/input/data.npz, --out=/result]
    volumes: ['node-2:/input:ro', /result]
  node-3:
    <<: *agent
    command: [node, --id=3, --data=/input/data.npz, --out=/result]
    volumes: ['node-3:/input:ro', /result]
  node-4:
    <<: *agent
    command: [node, --id=4, --data=/input/data.npz, --out=/result]
    volumes: ['node-4:/input:ro', /result]
  live-coordinator:
    <<: *agent
    profiles: [live]
    volumes: ['coordinator:/input:ro', /result]
    command:
    - coordinator
    - --bind=tcp://*:7000
    - --topology=/input/topology.edgelist
    - --out=/result
    - --serve
    - --mode=track
    - --web=*:8080
    ports: ['127.0.0.1:${CBDSBL_WEB_PORT:-8080}:8080']
  live-bridge-0:
    <<: *agent
    profiles: [live]
    volumes: ['bridge-0:/input:ro']
    command:
    - bridge
    - --id=0
    - --coordinator=tcp://live-coordinator:7000
    - --bind=tcp://*:7000
    - --advertise=tcp://live-bridge-0:7000
  live-bridge-2:
    <<: *agent
    profiles: [live]
    volumes: ['bridge-2:/input:ro']
    command:
    - bridge
    - --id=2
    - --coordinator=tcp://live-coordinator:7000
    - --bind=tcp://*:7000
    - --advertise=tcp://live-bridge-2:7000
  live-bridge-1:
    <<: *agent
    profiles: [live]
    volumes: ['bridge-1:/input:ro']
    command:
    - bridge
    - --id=1
    - --coordinator=tcp://live-coordinator:7000
    - --bind=tcp://*:7000
    - --advertise=tcp://live-bridge-1:7000
  live-bridge-3:
    <<: *agent
    profiles: [live]
    volumes: ['bridge-3:/input:ro']
    command:
    - bridge
    - --id=3
    - --coordinator=tcp://live-coordinator:7000
    - --bind=tcp://*:7000
    - --advertise=tcp://live-bridge-3:7000
  live-node-0:
    <<: *agent
    profiles: [live]
    volumes: ['node-0:/input:ro']
    entrypoint: [bash, -c]
    command: ['exec cbdsbl node --id=0 --coordinator=tcp://live-coordinator:7000 --data=/input/data.npz --input=- < <(python -m cbdsbl.deploy.example_sensor /input/data.npz)']
  live-node-1:
    <<: *agent
    profiles: [live]
    volumes: ['node-1:/input:ro']
    entrypoint: [bash, -c]
    command: ['exec cbdsbl node --id=1 --coordinator=tcp://live-coordinator:7000 --data=/input/data.npz --input=- < <(python -m cbdsbl.deploy.example_sensor /input/data.npz)']
  live-node-2:
    <<: *agent
    profiles: [live]
    volumes: ['node-2:/input:ro']
    entrypoint: [bash, -c]
    command: ['exec cbdsbl node --id=2 --coordinator=tcp://live-coordinator:7000 --data=/input/data.npz --input=- < <(python -m cbdsbl.deploy.example_sensor /input/data.npz)']
  live-node-3:
    <<: *agent
    profiles: [live]
    volumes: ['node-3:/input:ro']
    entrypoint: [bash, -c]
    command: ['exec cbdsbl node --id=3 --coordinator=tcp://live-coordinator:7000 --data=/input/data.npz --input=- < <(python -m cbdsbl.deploy.example_sensor /input/data.npz)']
  live-node-4:
    <<: *agent
    profiles: [live]
    volumes: ['node-4:/input:ro']
    entrypoint: [bash, -c]
    command: ['exec cbdsbl node --id=4 --coordinator=tcp://live-coordinator:7000 --data=/input/data.npz --input=- < <(python -m cbdsbl.deploy.example_sensor /input/data.npz)']
volumes:
  coordinator: {}
  bridge-0: {}
  bridge-2: {}
  bridge-1: {}
  bridge-3: {}
  node-0: {}
  node-1: {}
  node-2: {}
  node-3: {}
  node-4: {}
