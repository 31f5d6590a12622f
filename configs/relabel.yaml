# Half the labels are wrong; the suspects get the suggested label where it is probable enough.
seed_everything: 0
data:
  noise_rate: 0.5
trainer:
  max_epochs: 20
  devices: 1
  default_root_dir: runs/relabel
  callbacks:
    - class_path: lightning_lvo.LVOCallback
      init_args:
        action: relabel
