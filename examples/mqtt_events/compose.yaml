# From the source folder, where the paths below start:
#   docker compose -f compose.yaml -f examples/mqtt_events/compose.yaml up
x-script: &script
  image: ${CBDSBL_IMAGE:-cbdsbl}
  pull_policy: never
  init: true
  read_only: true
  cap_drop: [ALL]
  restart: on-failure
  volumes: ['./examples/mqtt_events:/example:ro']
  depends_on:
    setup:
      condition: service_completed_successfully
    broker:
      condition: service_started
services:
  broker:
    image: ${CBDSBL_BROKER_IMAGE:-eclipse-mosquitto:2}
    restart: on-failure
    volumes:
    - ./examples/mqtt_events/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
    - broker:/mosquitto/data
  sensors:
    <<: *script
    tmpfs: /tmp
    entrypoint: [sh, -c]
    # The same seed as `setup` uses, so each sensor has its node's phi, and no one's key.
    command:
    - >-
      cbdsbl generate /tmp/field --nodes=5 --n=50 --m=15 --k=5 --snr=30 --graph=ring --seed=1
      && exec python /example/sensors.py /tmp/field --host=broker --port=1883
  watch:
    <<: *script
    entrypoint: [python]
    command: [/example/watch.py, --host=broker, --port=1883]
  coordinator:
    command:
    - coordinator
    - --bind=tcp://*:7000
    - --topology=/input/topology.edgelist
    - --out=/result
    - --mode=track
    - --serve
  node-0:
    command:
    - node
    - --id=0
    - --data=/input/data.npz
    - --state=/result
    - --input=mqtt://broker:1883/sensors/0
    - --output=mqtt://broker:1883/estimates/0
  node-1:
    command:
    - node
    - --id=1
    - --data=/input/data.npz
    - --state=/result
    - --input=mqtt://broker:1883/sensors/1
    - --output=mqtt://broker:1883/estimates/1
  node-2:
    command:
    - node
    - --id=2
    - --data=/input/data.npz
    - --state=/result
    - --input=mqtt://broker:1883/sensors/2
    - --output=mqtt://broker:1883/estimates/2
  node-3:
    command:
    - node
    - --id=3
    - --data=/input/data.npz
    - --state=/result
    - --input=mqtt://broker:1883/sensors/3
    - --output=mqtt://broker:1883/estimates/3
  node-4:
    command:
    - node
    - --id=4
    - --data=/input/data.npz
    - --state=/result
    - --input=mqtt://broker:1883/sensors/4
    - --output=mqtt://broker:1883/estimates/4
volumes:
  broker: {}
