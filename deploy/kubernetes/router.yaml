# The router finds the replicas by watching pods with their label.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: tokenloom-router
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: tokenloom-router
rules:
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: tokenloom-router
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: tokenloom-router
subjects:
  - kind: ServiceAccount
    name: tokenloom-router
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tokenloom-router
spec:
  # Each router keeps its own record of prefixes, so a second one lowers the share of cache hits.
  replicas: 1
  selector:
    matchLabels:
      app: tokenloom-router
  template:
    metadata:
      labels:
        app: tokenloom-router
    spec:
      serviceAccountName: tokenloom-router
      securityContext:
        runAsNonRoot: true
      containers:
        - name: router
          image: tokenloom-router
          args:
            - --service-discovery
            - --selector=app=tokenloom
            - --service-discovery-port=8080
            - --service-discovery-namespace=$(NAMESPACE)
          env:
            - name: NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
          ports:
            - name: http
              containerPort: 30000
          resources:
            requests:
              cpu: 500m
              memory: 512Mi
          readinessProbe:
            tcpSocket: { port: http }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
---
apiVersion: v1
kind: Service
metadata:
  name: tokenloom-router
spec:
  selector:
    app: tokenloom-router
  ports:
    - port: 80
      targetPort: http
