# Run a benchmark on Kubernetes, with KubeRay 1.6 or later.
# This file has never been run on a real cluster; see docs/clusters.md.
#
# You need the image from clusters/Dockerfile, a volume claim `deo-runs` for the run's folder, and this secret:
#     kubectl create secret generic deo-mlflow --from-env-file=FILE
# where FILE sets MLFLOW_TRACKING_URI and any MLFLOW_TRACKING_TOKEN, or _USERNAME and _PASSWORD.
# After a failure, KubeRay creates a new cluster and the benchmark resumes there. Once KubeRay has given up, the
# RayJob cannot be restarted. To continue, run `kubectl delete rayjob deo-bench` and apply this file again.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: deo-bench
spec:
  entrypoint: run-or-resume /runs/suite bench suite
  backoffLimit: 5
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token  # KubeRay makes the token and hands it to every pod
    enableInTreeAutoscaling: true
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"  # no actors run on the head, which is reserved for the driver
      template:
        spec:
          securityContext:
            fsGroup: 1000
          containers:
            - name: head
              image: deo-dist:0.4.0
              envFrom:
                - secretRef:
                    name: deo-mlflow  # only the driver talks to MLflow
              resources:
                requests: {cpu: "2", memory: 8Gi}
                limits: {cpu: "2", memory: 8Gi}
              volumeMounts:
                - {name: runs, mountPath: /runs}
          volumes:
            - name: runs
              persistentVolumeClaim:
                claimName: deo-runs
    workerGroupSpecs:
      - groupName: simulators
        replicas: 1
        minReplicas: 0
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: deo-dist:0.4.0
                resources:
                  requests: {cpu: "8", memory: 16Gi}
                  limits: {cpu: "8", memory: 16Gi}
