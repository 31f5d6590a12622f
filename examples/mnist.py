"""Train on digits of which 40% have a wrong label. The callback is all that the filter needs."""

import lightning as L
from torch.utils.data import DataLoader

from digits import DigitClassifier, add_noise, load_digits
from lightning_lvo import LVOCallback

if __name__ == "__main__":
    L.seed_everything(0)
    train_set, test_set = load_digits()
    train_set = add_noise(train_set, rate=0.4)

    trainer = L.Trainer(max_epochs=10, devices=1, callbacks=[LVOCallback()])

    model = DigitClassifier()
    trainer.fit(model, DataLoader(train_set, batch_size=64, shuffle=True))
    trainer.test(model, DataLoader(test_set, batch_size=256))
