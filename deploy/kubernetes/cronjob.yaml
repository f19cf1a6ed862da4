# Each run replaces the last DaskJob, waits for the new one to end, and fails if that did.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: tsar-dask
spec:
  schedule: "17 3 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 0 # trying again would not mend a bad feed, for which the job exits with 3
      activeDeadlineSeconds: 14400
      template:
        spec:
          serviceAccountName: tsar-dask-launcher
          restartPolicy: Never
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            seccompProfile: {type: RuntimeDefault}
          volumes:
            - name: cluster
              configMap: {name: tsar-dask-cluster}
          initContainers:
            - &kubectl
              name: remove-last
              image: rancher/kubectl:v1.33.0
              args: [delete, daskjob, tsar-dask, --ignore-not-found, --cascade=foreground]
              volumeMounts:
                - {name: cluster, mountPath: /cluster, readOnly: true}
              resources:
                requests: {cpu: 50m, memory: 64Mi}
                limits: {cpu: 500m, memory: 256Mi}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
            - <<: *kubectl
              name: create
              args: [create, --filename, /cluster/daskjob.yaml]
            - <<: *kubectl
              name: wait
              args: [wait, daskjob/tsar-dask, "--for=jsonpath={.status.endTime}", --timeout=4h]
          containers:
            - <<: *kubectl
              name: check
              args: [wait, daskjob/tsar-dask, "--for=jsonpath={.status.jobStatus}=Successful", --timeout=0]
