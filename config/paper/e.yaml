# Experiment E: 3.5 million objects, each ON for a day and OFF for nine on average.
model: ideal
slots: 10000
rate: 100
duration: 10d
seed: 1
providers:
  - {name: cp1, share: 70, objects: 350000, zipf: 0.8, on_off: {on: 1d, off: 9d}}
  - {name: cp2, share: 24, objects: 350000, zipf: 0.8, on_off: {on: 1d, off: 9d}}
  - {name: cp3, share: 1, objects: 350000, zipf: 0.8, on_off: {on: 1d, off: 9d}}
  - {name: cp4, share: 1, objects: 350000, zipf: 0.8, on_off: {on: 1d, off: 9d}}
  - {name: cp5, share: 1, objects: 350000, zipf: 0.8, on_off: {on: 1d, off: 9d}}
  - {name: cp6, share: 1, objects: 350000, zipf: 0.8, on_off: {on: 1d, off: 9d}}
  - {name: cp7, share: 1, objects: 350000, zipf: 0.8, on_off: {on: 1d, off: 9d}}
  - {name: cp8, share: 1, objects: 350000, zipf: 0.8, on_off: {on: 1d, off: 9d}}
  - {name: cp9, share: 0, objects: 350000, zipf: 0.8, on_off: {on: 1d, off: 9d}}
  - {name: cp10, share: 0, objects: 350000, zipf: 0.8, on_off: {on: 1d, off: 9d}}
