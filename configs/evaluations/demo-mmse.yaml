# The first half of `siamp demo`.
version: 1
scenario: paper-mmse-m2
sequences: 16
batch_size: 8
first_block: 3
receivers:
  no side information: {side_information: none}
  side information: {side_information: previous}
