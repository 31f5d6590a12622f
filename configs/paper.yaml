# Half the labels are wrong; the paper's Algorithm 1 finds the suspects, which sit out the next epoch.
seed_everything: 0
data:
  noise_rate: 0.5
trainer:
  max_epochs: 20
  devices: 1
  default_root_dir: runs/paper
  callbacks:
    - class_path: lightning_lvo.LVOCallback
      init_args:
        action: mask
        threshold: 0.8
