# 40% of each digit is labeled as the next digit.
seed_everything: 0
data:
  noise_rate: 0.4
  noise_kind: pair
trainer:
  max_epochs: 20
  devices: 1
  default_root_dir: runs/pair_noise
  callbacks:
    - class_path: lightning_lvo.LVOCallback
      init_args:
        action: mask
