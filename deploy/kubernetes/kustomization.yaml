# In this folder:  trunkline keygen > cluster.key && kubectl apply -k .
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [nodes.yaml, workers.yaml]
images:
  # Name the image that you have built from ../Dockerfile, in your registry.
  - {name: trunkline, newName: trunkline, newTag: 0.1.1}
secretGenerator:
  - {name: trunkline-key, files: [cluster.key]}
configMapGenerator:
  - {name: trunkline-batch, files: [submit-job.sh]}
# Nodes read a changed key by themselves, and need no restart for it.
generatorOptions: {disableNameSuffixHash: true}
