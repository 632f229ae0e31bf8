apiVersion: apps/v1
kind: Deployment
metadata:
  name: tokenloom
spec:
  replicas: 2
  selector:
    matchLabels:
      app: tokenloom
  strategy:
    rollingUpdate:
      maxUnavailable: 0
  template:
    metadata:
      labels:
        app: tokenloom
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8080"
    spec:
      automountServiceAccountToken: false
      # The preStop wait, then --drain-timeout, then a margin.
      terminationGracePeriodSeconds: 135
      securityContext:
        runAsNonRoot: true
        fsGroup: 1000
      # Replicas on one node would share its memory bandwidth, which is what limits decoding.
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app: tokenloom
      containers:
        - name: tokenloom
          image: tokenloom
          args: [openai-community/gpt2, --quantize=int8, --max-sequences=16, --max-queue=64, --drain-timeout=120]
          ports:
            - name: http
              containerPort: 8080
          # The thread count follows the CPU limit, and the KV pool the memory limit.
          resources:
            limits:
              cpu: "4"
              memory: 4Gi
          startupProbe:
            httpGet: { path: /health, port: http }
            periodSeconds: 2
            failureThreshold: 900
          readinessProbe:
            httpGet: { path: /health, port: http }
            periodSeconds: 2
          # Not /health, which fails on purpose during a drain.
          livenessProbe:
            httpGet: { path: /metrics, port: http }
            timeoutSeconds: 5
          # Gives the router time to learn that the pod is leaving.
          lifecycle:
            preStop:
              exec:
                command: [sleep, "5"]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: models
              mountPath: /models
      volumes:
        - name: models
          emptyDir: {}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tokenloom
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app: tokenloom
