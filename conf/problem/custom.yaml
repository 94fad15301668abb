name: custom
file: null
class_name: null
