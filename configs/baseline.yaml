# Half the labels are wrong, and nothing is done about it.
seed_everything: 0
data:
  noise_rate: 0.5
trainer:
  max_epochs: 20
  devices: 1
  default_root_dir: runs/baseline
