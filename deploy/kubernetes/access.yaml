# The launcher may manage one DaskJob and nothing else. The Dask pods get no token at all.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: tsar-dask-launcher
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: tsar-dask-launcher
rules:
  - apiGroups: [kubernetes.dask.org]
    resources: [daskjobs]
    verbs: [create] # Kubernetes cannot limit this verb by name
  - apiGroups: [kubernetes.dask.org]
    resources: [daskjobs]
    resourceNames: [tsar-dask]
    verbs: [get, list, watch, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: tsar-dask-launcher
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: tsar-dask-launcher
subjects:
  - kind: ServiceAccount
    name: tsar-dask-launcher
    namespace: tsar-dask
---
# Whoever reaches a scheduler can run code on it, so only the cluster's own pods and the operator may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tsar-dask
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: tsar-dask
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: tsar-dask
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
