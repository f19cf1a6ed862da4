apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: tsar-dask
resources:
  - kubernetes/access.yaml
  - kubernetes/cronjob.yaml
configMapGenerator:
  - name: tsar-dask-job
    files: [job.toml]
  - name: tsar-dask-cluster
    files: [kubernetes/daskjob.yaml]
generatorOptions:
  # The DaskJob names its ConfigMap, and is itself only text to Kustomize.
  disableNameSuffixHash: true
