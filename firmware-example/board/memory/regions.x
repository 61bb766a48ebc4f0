/* Flash, the same on every board. Flashing a new program leaves the last three regions alone. */
MEMORY {
  FLASH      : ORIGIN = 0x00000, LENGTH = 192K
  CREDENTIAL : ORIGIN = 0x30000, LENGTH = 4K
  SAMPLES    : ORIGIN = 0x31000, LENGTH = 28K
  STATE      : ORIGIN = 0x38000, LENGTH = 32K
}

_credential_start = ORIGIN(CREDENTIAL);
_credential_end = ORIGIN(CREDENTIAL) + LENGTH(CREDENTIAL);
_samples_start = ORIGIN(SAMPLES);
_samples_end = ORIGIN(SAMPLES) + LENGTH(SAMPLES);
_state_start = ORIGIN(STATE);
_state_end = ORIGIN(STATE) + LENGTH(STATE);

/* The stack takes all the RAM that the statics leave, and lies below them. So an overflow runs off
   the start of RAM and faults, where it would otherwise write over the statics without a word. */
SECTIONS {
  .stack (NOLOAD) : {
    _stack_end = .;
    . += (LENGTH(RAM) - SIZEOF(.data) - SIZEOF(.bss) - SIZEOF(.uninit) - 8) & ~7;
    _stack_start = .;
  } > RAM
} INSERT BEFORE .data;
