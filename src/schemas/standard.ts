/** A schema of zod, ArkType or another library that follows Standard Schema and Standard JSON Schema. */
export interface StandardSchema<Parsed = unknown> {
  readonly '~standard': {
    readonly validate: (value: unknown) => Validation<Parsed> | Promise<Validation<Parsed>>;
    readonly jsonSchema?: { readonly input: (options: { target: 'draft-2020-12' }) => object };
    readonly types?: { readonly output: Parsed } | undefined;
  };
}

type Validation<Parsed> =
  | { readonly value: Parsed; readonly issues?: undefined }
  | { readonly issues: readonly { readonly message: string; readonly path?: readonly unknown[] | undefined }[] };
