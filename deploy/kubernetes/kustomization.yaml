# Name your registry below, then: kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - replicas.yaml
  - router.yaml
images:
  - name: tokenloom
    newName: registry.example.com/tokenloom
    newTag: 0.1.0
  - name: tokenloom-router
    newName: registry.example.com/tokenloom-router
    newTag: 0.1.0
