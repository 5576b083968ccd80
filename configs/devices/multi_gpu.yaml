# Every GPU of a machine, with a larger model and batch. No GPU has been measured.
#   lightning-fp run j2_diffusion --config configs/devices/multi_gpu.yaml --out runs/gpu
trainer:
  accelerator: cuda
  devices: -1
  num_nodes: 1
  strategy: ddp
data:
  # For each GPU. Points are drawn on the CPU, so give each process a few cores.
  slices: 32
  points: 512
  initial_points: 2048
density:
  model:
    components: 96
