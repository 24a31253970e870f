# NOT RUN: this has not been applied to a Kubernetes cluster.
# Replace REGISTRY and BUCKET. The secret `dgs-storage` holds the AWS_* variables for the bucket.
apiVersion: v1
kind: Service
metadata: {name: dgs-scheduler}
spec:
  selector: {app: dgs, role: scheduler}
  ports: [{port: 8786}]
---
# Whoever reaches a Dask port can run code, so only our own pods may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: dgs}
spec:
  podSelector: {matchLabels: {app: dgs}}
  ingress: [{from: [{podSelector: {matchLabels: {app: dgs}}}]}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: dgs-scheduler}
spec:
  selector: {matchLabels: {app: dgs, role: scheduler}}
  template:
    metadata: {labels: {app: dgs, role: scheduler}}
    spec:
      containers:
        - name: scheduler
          image: REGISTRY/dgs
          command: [dask, scheduler, --port, "8786", --no-dashboard]
          readinessProbe: {tcpSocket: {port: 8786}}
          resources: {requests: {cpu: 500m, memory: 1Gi}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: dgs-workers}
spec:
  replicas: 4
  selector: {matchLabels: {app: dgs, role: worker}}
  template:
    metadata: {labels: {app: dgs, role: worker}}
    spec:
      containers:
        - name: worker
          image: REGISTRY/dgs
          # Kubernetes restarts a dead worker, so it needs no nanny.
          command: [dask, worker, "tcp://dgs-scheduler:8786", --nthreads, "4", --memory-limit, 16GiB, --no-nanny, --no-dashboard]
          envFrom: [{secretRef: {name: dgs-storage}}]
          resources: {requests: {cpu: 4, memory: 16Gi}, limits: {memory: 16Gi}}
---
apiVersion: batch/v1
kind: Job
metadata: {name: dgs-sample}
spec:
  backoffLimit: 3  # a new driver resumes from the last checkpoint
  template:
    metadata: {labels: {app: dgs, role: driver}}
    spec:
      restartPolicy: Never
      initContainers:
        - name: await-workers
          image: REGISTRY/dgs
          command: [python, -c, "import distributed; distributed.Client('tcp://dgs-scheduler:8786', timeout=600).wait_for_workers(4)"]
      containers:
        - name: driver
          image: REGISTRY/dgs
          command: [dgs, sample, "s3://BUCKET/edges", -k, "32", -m, "128", -o, "s3://BUCKET/run", --scheduler, "tcp://dgs-scheduler:8786"]
          envFrom: [{secretRef: {name: dgs-storage}}]
          resources: {requests: {cpu: 1, memory: 2Gi}}
