# A benchmark on Kubernetes, with KubeRay 1.6 or later. Never run on a real cluster; see docs/clusters.md.
#
# It expects the image of clusters/Dockerfile, a volume claim `deo-runs` for the run's folder, and:
#     kubectl create secret generic deo-mlflow --from-env-file=FILE
# where FILE sets MLFLOW_TRACKING_URI and any MLFLOW_TRACKING_TOKEN, or _USERNAME and _PASSWORD.
# After a failure KubeRay makes a new cluster, where the benchmark resumes. Once it has given up, the RayJob
# is final: `kubectl delete rayjob deo-bench`, and apply this file again.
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
        num-cpus: "0"  # the driver has the head to itself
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
