"""A real node between clients and origins that misbehave, checked against a model of the truth.

model     what each URL holds, and who may have which version
origin    serves the model, with mischief
clients   ask, leave, change and purge, and judge every answer
trial     runs rounds of that, and checks that nothing is left behind
probe     starts the node so that it can report its memory
"""
