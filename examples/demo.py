"""A server and two workers train a classifier on the Wisconsin breast cancer data.

The data (Wolberg, Street and Mangasarian; UCI Machine Learning Repository) ship with scikit-learn.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from sklearn.datasets import dump_svmlight_file, load_breast_cancer
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler


def main() -> int:
    X, y = load_breast_cancer(return_X_y=True)
    X_train, X_test, y_train, y_test = train_test_split(X, y, stratify=y, random_state=0)
    scale = StandardScaler().fit(X_train).transform
    with tempfile.TemporaryDirectory() as folder:
        dump_svmlight_file(scale(X_train), y_train, f"{folder}/train.svm", zero_based=False)
        dump_svmlight_file(scale(X_test), y_test, f"{folder}/test.svm", zero_based=False)
        args = "train train.svm --test test.svm --loss logistic --workers 2 -o cancer.model"
        print(f"$ cocoa {args}", flush=True)
        return subprocess.call([Path(sys.executable).with_name("cocoa"), *args.split()], cwd=folder)


if __name__ == "__main__":
    sys.exit(main())
