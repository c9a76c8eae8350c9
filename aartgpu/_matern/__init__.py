"""The Matérn random field that makes a disk fluctuate."""
