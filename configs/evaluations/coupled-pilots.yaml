# Where coupled pilots help and where they hurt: at full power, and with less.
version: 1
scenario: paper-mmse-m2
sweep:
  pilots: [qpsk, coupled]
  pilot_length: [232, 300]
  transmit_power_dbm: [23, 13, 3]
sequences: 32
batch_size: 32
first_block: 3
receivers:
  smooth, rescue: {side_information: smooth, rescue: 1}
