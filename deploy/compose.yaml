# The keys come from your environment, or from deploy/.env, which git ignores.
name: tsar-dask

x-keys: &keys
  AWS_ACCESS_KEY_ID: ${AWS_ACCESS_KEY_ID:?choose an access key}
  AWS_SECRET_ACCESS_KEY: ${AWS_SECRET_ACCESS_KEY:?choose a secret key}

x-tsar: &tsar
  image: tsar-dask
  pull_policy: never
  init: true
  cap_drop: [ALL]
  secrets: [tls]
  environment:
    <<: *keys
    # Whoever reaches a scheduler can run code on it, so it admits only those who have this key.
    DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
    DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /run/secrets/tls
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /run/secrets/tls
    DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /run/secrets/tls
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /run/secrets/tls
    AWS_ENDPOINT_URL: http://storage:8333
    AWS_DEFAULT_REGION: us-east-1
    AWS_EC2_METADATA_DISABLED: "true"

services:
  storage:
    image: chrislusf/seaweedfs:4.48 # before 4.18, its conditional writes were not atomic
    # Only its S3 port asks for the keys, so the others stay within the container.
    command: [server, -s3, -ip=127.0.0.1, -ip.bind=127.0.0.1, -s3.ip.bind=0.0.0.0, -dir=/data, -master.volumeSizeLimitMB=1024, -master.telemetry=false]
    environment: *keys
    ports: ["127.0.0.1:8333:8333"]
    volumes: [objects:/data]

  bucket:
    <<: *tsar
    # One service builds the image that all use. Several that build one tag can fail against each other.
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    pull_policy: build
    command: [python, -c, "import s3fs; s3fs.S3FileSystem().makedirs('forecasts', exist_ok=True)"]
    depends_on: [storage]
    restart: on-failure # until the storage answers

  scheduler:
    <<: *tsar
    # It listens on the containers' own network. The host reaches it through loopback alone.
    command: [dask, scheduler, --host, "tls://0.0.0.0:8786", --no-dashboard, --dashboard-address, "127.0.0.1:8787"]
    ports: ["127.0.0.1:8786:8786"]
    depends_on: [bucket]

  worker:
    <<: *tsar
    command: [dask, worker, "tls://scheduler:8786", --nthreads, "1", --memory-limit, 2GiB, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    depends_on: [scheduler]
    deploy:
      replicas: 2

  retrain:
    <<: *tsar
    profiles: [job]
    restart: "no" # trying again would not mend a bad feed, for which it exits with 3
    command: [tsar-dask, retrain, /etc/tsar-dask/job.toml, --scheduler, "tls://scheduler:8786"]
    volumes: ["./job.toml:/etc/tsar-dask/job.toml:ro"]
    depends_on:
      worker:
        condition: service_started
      bucket:
        condition: service_completed_successfully

volumes:
  objects:

secrets:
  tls:
    environment: TSAR_DASK_TLS # a certificate with its key
