recorder: !include recorder.yaml
modbus:
  - name: attic
    type: serial
    port: !secret port
    sensors:
      - &probe
        name: Supply air
        slave: 2
        address: 0x10
        input_type: input
        scale: 0.1
        offset: -40
        unit_of_measurement: °C
        nan_value: 0x8000
      - <<: *probe
        name: Extract air
        address: 17
      - name: Energy
        slave: 2
        address: 20
        data_type: uint32
        swap: word
        virtual_count: 1
    binary_sensors:
      - { name: Filter, slave: 2, address: 3, input_type: discrete_input }
    switches:
      - { name: Boost, slave: 2, address: 5, write_type: coil }
    climates:
      - name: Hall
        slave: 2
        address: 30
        target_temp_register: 31
        scale: 0.5
        max_temp: 28
        hvac_mode_register:
          address: 32
          write_registers: true
          values: { state_off: 0, state_heat: [1, 4] }
