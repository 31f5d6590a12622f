# 400 digits have a label, about 30% of them wrong; the others only carry evidence through the graph.
seed_everything: 0
data:
  noise_rate: 0.3
  n_labels: 400
trainer:
  max_epochs: 20
  devices: 1
  default_root_dir: runs/few_labels
  callbacks:
    - class_path: lightning_lvo.LVOCallback
      init_args:
        action: mask
