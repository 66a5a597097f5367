"""`grflag reproduce`: the experiments of Meng, Guan, Ge and Liu, run with our code."""
