# The operator starts this cluster with the job, and removes it when the job ends.
# It also sets DASK_WORKER_NAME, and names the scheduler's service.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: tsar-dask
spec:
  job:
    spec:
      restartPolicy: Never
      activeDeadlineSeconds: 10800
      automountServiceAccountToken: false
      securityContext: &pod-security
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      volumes:
        - &scratch-volume {name: scratch, emptyDir: {}}
        - &tls-volume {name: tls, secret: {secretName: tsar-dask-tls}}
        - name: job
          configMap: {name: tsar-dask-job}
      containers:
        - name: retrain
          image: &image tsar-dask:0.3.0
          command: [tsar-dask, retrain, /etc/tsar-dask/job.toml, --scheduler, "tls://tsar-dask-scheduler:8786"]
          env:
            # Whoever reaches a scheduler can run code on it, and not every network enforces policies.
            - &encrypted {name: DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION, value: "True"}
            - &authority {name: DASK_DISTRIBUTED__COMM__TLS__CA_FILE, value: /tls/tls.pem}
            - {name: DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT, value: /tls/tls.pem}
            # The scheduler's pod starts at the same time as this one.
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 300s}
          envFrom: &storage-keys
            - secretRef: {name: tsar-dask-storage}
          volumeMounts:
            - &scratch {name: scratch, mountPath: /tmp}
            - &tls {name: tls, mountPath: /tls, readOnly: true}
            - {name: job, mountPath: /etc/tsar-dask, readOnly: true}
          resources: &resources
            requests: {cpu: "1", memory: 4Gi}
            limits: {cpu: "1", memory: 4Gi}
          securityContext: &container-security
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
  cluster:
    spec:
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: *pod-security
          volumes: [*scratch-volume, *tls-volume]
          containers:
            - name: scheduler
              image: *image
              command: [dask, scheduler, --host, "tls://0.0.0.0:8786", --no-dashboard, --dashboard-address, "0.0.0.0:8787"]
              env:
                - *encrypted
                - *authority
                - {name: DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT, value: /tls/tls.pem}
                - {name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES, value: "['distributed.http.health']"}
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
              volumeMounts: [*scratch, *tls]
              resources:
                requests: {cpu: 500m, memory: 2Gi}
                limits: {cpu: "1", memory: 2Gi}
              securityContext: *container-security
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: tsar-dask
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
      worker:
        replicas: 4
        spec:
          automountServiceAccountToken: false
          securityContext: *pod-security
          volumes: [*scratch-volume, *tls-volume]
          containers:
            - name: worker
              image: *image
              command:
                [dask, worker, "tls://tsar-dask-scheduler:8786", --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 4GiB, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
              env:
                - *encrypted
                - *authority
                - {name: DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT, value: /tls/tls.pem}
              envFrom: *storage-keys
              volumeMounts: [*scratch, *tls]
              resources: *resources
              securityContext: *container-security
