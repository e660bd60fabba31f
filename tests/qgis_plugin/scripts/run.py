import processing


def main(algorithm, parameters):
    return processing.run(algorithm, parameters)
